"""The user's model and batch: how it is called, its modes, and where its logits are."""
