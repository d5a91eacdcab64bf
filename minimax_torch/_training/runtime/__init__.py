"""How a step calls the user's code: module modes, ranks and deferred checks."""
