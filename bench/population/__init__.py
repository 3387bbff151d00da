"""Random vehicles and sensors with a known attitude, for the benchmarks, the fit and the tests."""
