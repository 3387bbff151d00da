"""The Kalman filter: its states, its prediction, and the one way in for a measurement."""
