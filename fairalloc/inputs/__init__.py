"""From users' files to clean events and a catalogue."""
