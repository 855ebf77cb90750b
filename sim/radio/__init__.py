"""The radio link: transmitters, the channel and the base station, kept apart."""
