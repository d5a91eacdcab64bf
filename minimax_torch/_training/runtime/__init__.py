"""A step's calls of the user's code: module modes, ranks and deferred checks."""
