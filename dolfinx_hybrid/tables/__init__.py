"""Users' tables of measurements: text files, workbooks and DataFrames. Needs no DOLFINx."""
