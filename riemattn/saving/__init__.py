"""The file format of a fitted model.

This package is private. It handles plain values and arrays, and knows none of the models' classes.
"""
