"""Turn a RadVel setup file into a data file and a model that have the same posterior."""
