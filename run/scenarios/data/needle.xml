<?xml version="1.0" encoding="UTF-8"?>
<opm id="CCSDS_OPM_VERS" version="3.0">
  <header>
    <CREATION_DATE>2026-03-20T06:00:00</CREATION_DATE>
    <ORIGINATOR>LAMBERT-HPC</ORIGINATOR>
  </header>
  <body>
    <segment>
      <metadata>
        <OBJECT_NAME>NEEDLE</OBJECT_NAME>
        <OBJECT_ID>2026-902A</OBJECT_ID>
        <CENTER_NAME>EARTH</CENTER_NAME>
        <REF_FRAME>EME2000</REF_FRAME>
        <TIME_SYSTEM>UTC</TIME_SYSTEM>
      </metadata>
      <data>
        <stateVector>
          <EPOCH>2026-03-20T12:00:00.000</EPOCH>
          <X units="km">6773.507725218</X>
          <Y units="km">741.869196777</Y>
          <Z units="km">936.005978232</Z>
          <X_DOT units="km/s">-1.321928701</X_DOT>
          <Y_DOT units="km/s">4.656763674</Y_DOT>
          <Z_DOT units="km/s">5.875373526</Z_DOT>
        </stateVector>
        <covarianceMatrix>
          <COV_REF_FRAME>RTN</COV_REF_FRAME>
          <CX_X>9.000000e-06</CX_X>
          <CY_X>0.000000e+00</CY_X>
          <CY_Y>1.000000e+02</CY_Y>
          <CZ_X>0.000000e+00</CZ_X>
          <CZ_Y>0.000000e+00</CZ_Y>
          <CZ_Z>4.000000e-04</CZ_Z>
          <CX_DOT_X>0.000000e+00</CX_DOT_X>
          <CX_DOT_Y>0.000000e+00</CX_DOT_Y>
          <CX_DOT_Z>0.000000e+00</CX_DOT_Z>
          <CX_DOT_X_DOT>9.000000e-12</CX_DOT_X_DOT>
          <CY_DOT_X>0.000000e+00</CY_DOT_X>
          <CY_DOT_Y>0.000000e+00</CY_DOT_Y>
          <CY_DOT_Z>0.000000e+00</CY_DOT_Z>
          <CY_DOT_X_DOT>0.000000e+00</CY_DOT_X_DOT>
          <CY_DOT_Y_DOT>1.000000e-04</CY_DOT_Y_DOT>
          <CZ_DOT_X>0.000000e+00</CZ_DOT_X>
          <CZ_DOT_Y>0.000000e+00</CZ_DOT_Y>
          <CZ_DOT_Z>0.000000e+00</CZ_DOT_Z>
          <CZ_DOT_X_DOT>0.000000e+00</CZ_DOT_X_DOT>
          <CZ_DOT_Y_DOT>0.000000e+00</CZ_DOT_Y_DOT>
          <CZ_DOT_Z_DOT>4.000000e-10</CZ_DOT_Z_DOT>
        </covarianceMatrix>
      </data>
    </segment>
  </body>
</opm>
