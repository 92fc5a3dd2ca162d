"""The plant along a long record of its disturbances."""
