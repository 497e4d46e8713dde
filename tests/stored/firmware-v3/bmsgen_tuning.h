/* bmsgen runtime: the estimator's constants. Yours to use without conditions.
 *
 * The generator derives them from the model, the sensors and the period. docs/methods/estimator.md in the manual
 * gives each one's value and meaning. An error is one standard deviation.
 */
#ifndef BMSGEN_TUNING_H
#define BMSGEN_TUNING_H

#include "bmsgen_functions.h"
#include "bmsgen_usable_tuning.h"

#define BMSGEN_MAX_SAMPLE_UV INT32_C(0x4000000) /* Of each value that a block adds up. */
#define BMSGEN_MAX_ERROR_UV INT32_C(0x8000000)
#define BMSGEN_NO_SAMPLE INT32_MIN
#define BMSGEN_SIGMA_UNKNOWN INT32_C(322122547)   /* 0.3, Q30: of an SOC that could be anywhere. */
#define BMSGEN_VARIANCE_UNKNOWN INT32_C(96636764) /* Its square. */

/** What the scan needs of the model. */
typedef struct {
    bmsgen_curve_t ocv_uV;     /**< Rising, and under 2^28. */
    bmsgen_curve_t resistance; /**< Over its largest value, Q30, from 2^-10 to 1. Its shift is 15. */
    bmsgen_curve_t error_uV;   /**< The model's, from the fit's residuals; under 2^27. */
} bmsgen_grid_t;

/** The filter's priors and process noise. Variances are Q30; a float31 is a rate per period. */
typedef struct {
    int32_t capacity_variance;   /**< Of a cell whose wear is not known. */
    int32_t resistance_variance; /**< Likewise. */
    int32_t wear_covariance;     /**< A worn cell has both less capacity and more resistance. */
    int32_t known_capacity_variance;
    int32_t known_resistance_variance;
    int32_t count_variance;            /**< What the sensor's gain error adds to the SOC's, per unit of SOC moved. */
    int32_t capacity_walk;             /**< Likewise for the capacity's. */
    int32_t temperature_variance;      /**< Of the resistance, per squared kelvin outside the fitted range. */
    int32_t offset_sigma;              /**< As a `current`; at most 1/32 of the largest. */
    int32_t white_fraction;            /**< Q24. */
    int32_t bias_fraction;             /**< Q24. */
    bmsgen_float31_t offset_drift;     /**< The SOC that an offset of one sigma counts. */
    bmsgen_float31_t stray_walk;       /**< Added to the SOC's variance. */
    bmsgen_float31_t unexplained_walk; /**< Likewise, times the square of the model's error less 1.5^2. */
    bmsgen_float31_t offset_walk;      /**< To the offset's. */
    bmsgen_float31_t resistance_walk;
    bmsgen_float31_t error_decay;        /**< Of the model's error. */
    bmsgen_float31_t error_decay_by_soc; /**< The same per unit of SOC moved. */
} bmsgen_noise_t;

/** The parts of the model's voltage error. Every factor is Q24. */
typedef struct {
    int32_t floor_uV; /**< At most 2^27. */
    int32_t start_uV; /**< Likewise. */
    int32_t resistance;
    int32_t resistance_per_K; /**< Under 1/4. */
    int32_t charging;
    int32_t hysteresis;
    int32_t start_drop;
    int32_t first_drop;
    int32_t ocv_position;
    int32_t knee_position;
    int32_t scan_width;
    int32_t scan_variance;
    int32_t ambiguity;
    int32_t scatter_gain;      /**< Q30. */
    bmsgen_float31_t settling; /**< Per period. */
} bmsgen_errors_t;

typedef struct {
    bmsgen_range_t voltage_uV;        /**< What a cell can give; within 0 to 2^29. */
    bmsgen_range_t temperature_ddegC; /**< What a sensor that works can read. */
    int32_t motion_uV;                /**< A change that any voltage sensor shows; under 2^27. */
    int32_t gate_uV;                  /**< A leap that only a fault explains; likewise. */
    int32_t gate_growth_uV;           /**< How far the gate follows each voltage that it refuses; likewise. */
    int32_t quiet_uA;                 /**< Under this the cell counts as resting. */
} bmsgen_plausible_t;

typedef struct {
    bmsgen_grid_t grid;
#if BMSGEN_USABLE == 1
    bmsgen_usable_tuning_t usable;
#endif
    bmsgen_noise_t noise;
    bmsgen_errors_t errors;
    bmsgen_plausible_t plausible;
    bmsgen_range_t fitted_soc; /**< Q30. */
    bmsgen_range_t fitted_current_uA;
    bmsgen_range_t fitted_temperature_ddegC; /**< Within +-10^9. */
    int16_t usual_temperature_ddegC;
    uint8_t slice_shift;   /**< A slice is 2^this periods. */
    uint8_t slices;        /**< In a block: 1 to 16. */
    bool is_spread;        /**< Whether each stage of the update takes a slice of its own. */
    int32_t one_c_soc;     /**< The SOC that 1C moves in a period, Q30. */
    int32_t display_slew;  /**< How far the display may move in a period without any charge, Q30, under 1. */
    bmsgen_float31_t leak; /**< The SOC that a period of sleep may lose unseen. */
} bmsgen_tuning_t;

/** x times a factor (Q24), within +-2^28, so that 15 squares of such terms can be added. Any values. */
BMSGEN_NOINLINE int32_t bmsgen_scale(int32_t x, int32_t factor)
{
    return (BMSGEN_FOR_SPEED == 1) ? bmsgen_clamp_bits(bmsgen_mul_saturated(x, factor, 24u), 28u)
                                   : bmsgen_clamp_bits(bmsgen_mul_clamped(x, factor, 24u, BMSGEN_ONE_Q30), 28u);
}

#endif
