"""The echoes that one T2 gives, and the search for the refocusing angle that they depend on."""
