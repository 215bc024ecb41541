"""Speed and design quality, measured side by side in one run: `python -m benchmarks`."""
