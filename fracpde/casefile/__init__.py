"""Case files in TOML, read into the model."""
