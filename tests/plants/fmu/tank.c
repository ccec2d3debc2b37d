/* A tank for FMI 2 or 3 (-DFMI=2), or with -DCONTROLLER a PI controller for it.
 * It has only the functions that a master needs, and cannot be reset. */
#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#if FMI == 2
#include "fmi2Functions.h"
#else
#include "fmi3Functions.h"
#endif

enum { LEVEL, VALVE, DEMAND, LEVEL_START, GAIN, FAULT, FAULT_TIME, INFLOW, TIME, FEEDS, COUNT = 11 };
enum { NONE, ERROR, DISCARD, CRASH, HANG, NOT_A_NUMBER, TERMINATE };
enum { OK = 0, DISCARDED = 2, REFUSED = 3 };

/* Shared by all instances in a process, as in the code that some tools generate. */
static double values[COUNT] = {0, 0, 0.01, 0.3, 0.1};
static int instances, initialized, ended;

static void *instantiate(void)
{
    if (instances++) return NULL;
    memset(malloc(1 << 20), 1, 1 << 20); /* never freed */
    return values;
}

static int start(void)
{
    if (values[LEVEL_START] < 0) return fputs("a level cannot be negative\n", stderr), REFUSED;
#ifndef CONTROLLER
    values[LEVEL] = values[LEVEL_START];
#endif
    initialized = 1;
    return OK;
}

static int step(double now, double size)
{
    if (!initialized || fabs(now - values[TIME]) > 1e-9) return REFUSED;
    values[TIME] = now + size;
#ifdef CONTROLLER /* DEMAND is the set-point, and INFLOW the last action applied */
    values[VALVE] = values[INFLOW] + values[GAIN] * (values[DEMAND] - values[LEVEL]);
#else
    values[INFLOW] = values[GAIN] * values[VALVE] + values[FEEDS] + 2 * values[FEEDS + 1];
    values[LEVEL] += size * (values[INFLOW] - values[DEMAND] - 0.05 * values[LEVEL]);
#endif
    switch (now >= values[FAULT_TIME] ? (int)values[FAULT] : NONE) {
    case ERROR: return fputs("the solver gave up\n", stderr), REFUSED;
    case DISCARD: return DISCARDED;
    case CRASH: _exit(139);
    case HANG: sleep(30); break;
    case NOT_A_NUMBER: values[LEVEL] = NAN; break;
    case TERMINATE: ended = 1;
    }
    return OK;
}

static int set(unsigned reference, const double *given, size_t count)
{
    if (initialized && reference == LEVEL_START) return REFUSED;
    memcpy(values + reference, given, count * sizeof *given);
    return OK;
}

#if FMI == 2
#define CALL(name, ...) fmi2Status fmi2##name(fmi2Component c, ##__VA_ARGS__)
#define REFERENCES const fmi2ValueReference vr[], size_t n
fmi2Component fmi2Instantiate(fmi2String a, fmi2Type b, fmi2String c, fmi2String d,
                              const fmi2CallbackFunctions *e, fmi2Boolean f, fmi2Boolean g)
{
    return instantiate();
}
void fmi2FreeInstance(fmi2Component c) {}
CALL(SetupExperiment, int a, double b, double at, int d, double e) { return values[TIME] = at, OK; }
CALL(EnterInitializationMode) { return OK; }
CALL(ExitInitializationMode) { return start(); }
CALL(Terminate) { return OK; }
CALL(GetReal, REFERENCES, double out[]) { return *out = values[*vr], OK; }
CALL(SetReal, REFERENCES, const double in[]) { return set(*vr, in, 1); }
CALL(SetInteger, REFERENCES, const int in[]) { return values[*vr] = *in, OK; }
CALL(GetInteger, REFERENCES, int out[]) { return *out = (int)values[*vr], OK; }
CALL(GetBooleanStatus, const fmi2StatusKind kind, int *out) { return *out = ended, OK; }
CALL(DoStep, double now, double size, int a)
{
    int status = step(now, size);
    return ended ? DISCARDED : status;
}
#else
#define CALL(name, ...) fmi3Status fmi3##name(fmi3Instance c, ##__VA_ARGS__)
#define REFERENCES const fmi3ValueReference vr[], size_t n
fmi3Instance fmi3InstantiateCoSimulation(fmi3String a, fmi3String b, fmi3String c, bool d, bool e,
                                         bool f, bool g, REFERENCES, fmi3InstanceEnvironment h,
                                         fmi3LogMessageCallback i, fmi3IntermediateUpdateCallback j)
{
    return instantiate();
}
void fmi3FreeInstance(fmi3Instance c) {}
CALL(EnterInitializationMode, bool a, double b, double at, bool d, double e)
{
    return values[TIME] = at, OK;
}
CALL(ExitInitializationMode) { return start(); }
CALL(Terminate) { return OK; }
CALL(GetFloat64, REFERENCES, double out[], size_t m) { return memcpy(out, values + *vr, 8 * m), OK; }
CALL(SetFloat64, REFERENCES, const double in[], size_t m) { return set(*vr, in, m); }
CALL(SetInt32, REFERENCES, const int32_t in[], size_t m) { return values[*vr] = *in, OK; }
CALL(GetInt32, REFERENCES, int32_t out[], size_t m) { return *out = (int)values[*vr], OK; }
CALL(DoStep, double now, double size, bool a, bool *b, bool *end, bool *d, double *e)
{
    int status = step(now, size);
    *end = ended;
    return status;
}
#endif
