"""Starting Spark: Java, Delta's jars and the class archive."""
