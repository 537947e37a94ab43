"""The file format of a fitted model. It knows no model. Private."""
