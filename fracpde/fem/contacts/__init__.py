"""Where parts of the body touch: periodic sides, interfaces between regions, and compartments."""
