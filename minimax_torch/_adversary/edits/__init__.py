"""The discrete adversary: `Edits`, its threat model, and its part in a step."""
