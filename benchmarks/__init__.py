"""Speed, memory and accuracy beside peers. Run each with `python -m benchmarks.NAME` on an idle machine."""
