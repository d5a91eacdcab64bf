"""The formats in which a model leaves its run folder."""
