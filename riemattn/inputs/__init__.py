"""Reading and checking what users pass, once for transformers and estimators alike. Private."""
