"""The Spark session, Java and file systems: the only code that touches the JVM gateway."""
