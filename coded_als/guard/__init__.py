"""The checks of a refresh, which decide whether new data and a new model may be served.

additions          the new rows' values, volume, new ids, and floods from one user or item
repeated_rows      whether the same rows were added before
taste              whether users still take items like those that they took before
validation_model   whether the new model is worse than the served one
"""
