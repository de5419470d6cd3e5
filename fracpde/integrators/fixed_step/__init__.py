"""The controller of a fixed step, and its treatment of data that change within a step."""
