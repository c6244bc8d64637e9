"""The LightningModules, which implement one step of each training method."""
