"""The orbit library: files of orbits, their time scales and their frames.

`formats` tells what a file is, and one of `readers` parses it into `Orbit`s. `choose` takes the state of one object at
one epoch, and `conversion` brings it into another frame. `end.read_orbit` is the entry to all of that.
"""
