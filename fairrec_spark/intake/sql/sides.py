from fairrec_spark.intake.sql.columns import SqlInput
