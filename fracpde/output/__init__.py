"""The folder of a run: frames, series, checkpoints and pictures."""
