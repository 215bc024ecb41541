"""What the user states: model, prior, sensors, controls and designs. Imports no engine."""
