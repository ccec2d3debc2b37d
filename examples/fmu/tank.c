/* A tank as a co-simulation FMU of FMI 2.0. It stands in for a Simulink or Modelica export.
 * A slow valve feeds it, and it drains to a user whose demand changes. */
#include "fmi2Functions.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#define ONLY_REALS_AND_NO_SAVED_STATE
#include "unused.h"

/* The value references of modelDescription.xml. */
enum { LEVEL, INFLOW, VALVE, DEMAND, LEVEL_START, AREA, COUNT };

static const double STARTS[COUNT] = {[DEMAND] = 0.02, [LEVEL_START] = 0.5, [AREA] = 2.0};
static const double FULL_FLOW = 0.08; /* m3/s */
static const double VALVE_LAG = 4.0;  /* s */

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real now, fmi2Real size, fmi2Boolean no_way_back)
{
    double *x = c, parts = ceil(size / 0.1), h = size / parts;
    for (int part = 0; part < parts; part++) {
        x[INFLOW] += h * (FULL_FLOW * x[VALVE] - x[INFLOW]) / VALVE_LAG;
        x[LEVEL] = fmax(x[LEVEL] + h * (x[INFLOW] - x[DEMAND] * sqrt(x[LEVEL])) / x[AREA], 0);
    }
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    double *x = c;
    x[LEVEL] = x[LEVEL_START];
    return fmi2OK;
}

fmi2Status fmi2Reset(fmi2Component c)
{
    memcpy(c, STARTS, sizeof STARTS);
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *master, fmi2Boolean visible,
                              fmi2Boolean logging)
{
    double *x = malloc(sizeof STARTS);
    if (x) fmi2Reset(x);
    return x;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n, fmi2Real value[])
{
    for (size_t i = 0; i < n; i++) {
        if (vr[i] >= COUNT) return fmi2Error;
        value[i] = ((double *)c)[vr[i]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                       const fmi2Real value[])
{
    for (size_t i = 0; i < n; i++) {
        if (vr[i] >= COUNT) return fmi2Error;
        ((double *)c)[vr[i]] = value[i];
    }
    return fmi2OK;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop)
{
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2Terminate(fmi2Component c) { return fmi2OK; }
void fmi2FreeInstance(fmi2Component c) { free(c); }
