"""Files that users bring and take away: orders, missions, zones and flights."""
