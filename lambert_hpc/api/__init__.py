"""The public functions that study a problem or its solution. Each does the work of the command of its name.

All ranks of a function's communicator call it, and all return the same result or raise the same error. The functions
print nothing and install no signal handlers.
"""
