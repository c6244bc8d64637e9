"""Training data: sentence selection, teachers, batching and the LightningDataModule."""
