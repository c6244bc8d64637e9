"""The LightningModules: what one step of each method does."""
