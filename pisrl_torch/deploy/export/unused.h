/* The functions of FMI 2 that a small co-simulation FMU must have, and has no use for. */

#if defined(__GNUC__)
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t n, const fmi2String kinds[])
{
    return fmi2OK;
}

/* There is no variable of these types, so only an empty list can be served. */
#define NONE_OF(name, values) \
    fmi2Status name(fmi2Component c, const fmi2ValueReference vr[], size_t n, values value[]) \
    { \
        return n ? fmi2Error : fmi2OK; \
    }
NONE_OF(fmi2SetInteger, const fmi2Integer)
NONE_OF(fmi2GetString, fmi2String)
NONE_OF(fmi2SetString, const fmi2String)

/* A step never runs on by itself and never ends early, so there is no status to tell. */
#define NO_STATUS(name, type) \
    fmi2Status name(fmi2Component c, const fmi2StatusKind kind, type *value) \
    { \
        return fmi2Discard; \
    }
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, fmi2Real)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetBooleanStatus, fmi2Boolean)
NO_STATUS(fmi2GetStringStatus, fmi2String)

#define REFUSED(name, ...) fmi2Status name(__VA_ARGS__) { return fmi2Error; }
REFUSED(fmi2CancelStep, fmi2Component c)
REFUSED(fmi2GetDirectionalDerivative, fmi2Component c, const fmi2ValueReference of[], size_t n,
        const fmi2ValueReference by[], size_t m, const fmi2Real seed[], fmi2Real value[])
REFUSED(fmi2SetRealInputDerivatives, fmi2Component c, const fmi2ValueReference vr[], size_t n,
        const fmi2Integer order[], const fmi2Real value[])
REFUSED(fmi2GetRealOutputDerivatives, fmi2Component c, const fmi2ValueReference vr[], size_t n,
        const fmi2Integer order[], fmi2Real value[])

#ifdef ONLY_REALS_AND_NO_SAVED_STATE
NONE_OF(fmi2GetInteger, fmi2Integer)
NONE_OF(fmi2GetBoolean, fmi2Boolean)
NONE_OF(fmi2SetBoolean, const fmi2Boolean)
REFUSED(fmi2GetFMUstate, fmi2Component c, fmi2FMUstate *state)
REFUSED(fmi2SetFMUstate, fmi2Component c, fmi2FMUstate state)
REFUSED(fmi2FreeFMUstate, fmi2Component c, fmi2FMUstate *state)
REFUSED(fmi2SerializedFMUstateSize, fmi2Component c, fmi2FMUstate state, size_t *size)
REFUSED(fmi2SerializeFMUstate, fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size)
REFUSED(fmi2DeSerializeFMUstate, fmi2Component c, const fmi2Byte bytes[], size_t size,
        fmi2FMUstate *state)
#endif

#if defined(__GNUC__)
#pragma GCC diagnostic pop
#endif
