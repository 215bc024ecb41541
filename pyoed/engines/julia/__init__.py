"""The Julia engine: the bridge to PyOED.jl, and its set-up. Importing it starts nothing."""
