"""Private: calendars, dates and the periods that they stand for."""
