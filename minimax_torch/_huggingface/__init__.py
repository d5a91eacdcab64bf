"""The parts of `AdversarialTrainer` that know how transformers lays out models and batches."""
