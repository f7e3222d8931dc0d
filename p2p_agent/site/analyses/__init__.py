"""An analysis: as the member who asks leads it, and as each site takes part."""
