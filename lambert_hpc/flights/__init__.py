"""Sample paths under a policy, and the test of their arrivals. See docs/flights.md."""
