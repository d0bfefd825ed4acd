"""One reader for each format of orbit file. A reader turns text into orbits, and computes no state."""
