"""Speed, memory and long statistical studies. Run ``python -m benchmarks``."""
