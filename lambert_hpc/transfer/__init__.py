"""A whole transfer, solved leg by leg, in memory or into a folder."""
