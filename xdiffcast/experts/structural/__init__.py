"""An average of structural time series models, for records too short to choose among candidates."""
