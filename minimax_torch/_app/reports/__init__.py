"""A run's metrics, summary and figure."""
