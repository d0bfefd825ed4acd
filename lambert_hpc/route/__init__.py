"""The route of a flight: how its mean goes round the body, and how it is cut into legs. See docs/routes.md.

- A route is the whole flight, from the start through any waypoints to the target.
- A waypoint is a density at a set time. The user gives it, or the solver adds it.
- A leg is the part between two consecutive densities, and is solved as one bridge.
- A segment is the part between two consecutive densities of the user's. It has one leg or several.
- A trajectory is the mean's path across a segment. It is one coast, or two with a mid-course burn between them.
- A coast is a ballistic flight of the mean.
- A trajectory's kind is its way round, its number of revolutions and its branch.
"""
