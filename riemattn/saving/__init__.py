"""The file format of a fitted model, and its migrations. It knows no model. Private."""
