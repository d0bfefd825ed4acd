"""The Green's-function engine, for little or no noise. docs/green.md gives the method and its symbols."""
