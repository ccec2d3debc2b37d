<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="tank" guid="{pisrl-torch-example-tank}"
                     description="A tank with a slow inlet valve and a changing demand">
  <CoSimulation modelIdentifier="tank" canHandleVariableCommunicationStepSize="true"
                canNotUseMemoryManagementFunctions="true">
    <SourceFiles><File name="tank.c"/></SourceFiles>
  </CoSimulation>
  <UnitDefinitions>
    <Unit name="m"/>
    <Unit name="m2"/>
    <Unit name="m3/s"/>
  </UnitDefinitions>
  <ModelVariables>
    <ScalarVariable name="level" valueReference="0" causality="output">
      <Real unit="m"/>
    </ScalarVariable>
    <ScalarVariable name="inflow" valueReference="1" causality="output">
      <Real unit="m3/s"/>
    </ScalarVariable>
    <ScalarVariable name="valve" valueReference="2" causality="input" description="Opening">
      <Real start="0" min="0" max="1"/>
    </ScalarVariable>
    <ScalarVariable name="demand" valueReference="3" causality="input" description="Outflow at 1 m">
      <Real start="0.02" unit="m3/s"/>
    </ScalarVariable>
    <ScalarVariable name="level_start" valueReference="4" causality="parameter" variability="fixed">
      <Real start="0.5" unit="m"/>
    </ScalarVariable>
    <ScalarVariable name="area" valueReference="5" causality="parameter" variability="fixed">
      <Real start="2" unit="m2"/>
    </ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs>
      <Unknown index="1" dependencies=""/>
      <Unknown index="2" dependencies=""/>
    </Outputs>
    <InitialUnknowns>
      <Unknown index="1"/>
      <Unknown index="2"/>
    </InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
