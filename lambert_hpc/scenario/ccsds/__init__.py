"""CCSDS orbit and conjunction messages: OPM, OEM and CDM, in KVN and XML."""
