"""The CCSDS messages OPM, OEM, OMM, OCM and CDM, in KVN and XML, and as the records of JSON and CSV files."""
