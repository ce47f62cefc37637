"""Benchmarks of jaxscl against its peers. Run each as `python -m benchmarks.NAME`."""
