"""Tables: CSV and its kin as programs and spreadsheets save them, Parquet and ARFF."""
