"""All that reads the formats of earlier releases. The rest of the package tests no version."""
