"""The dashboard. Only `entry` can be imported without the `dashboard` extra."""
