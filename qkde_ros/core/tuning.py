"""The fitted constants of the aiding. docs/aiding.md has their equations, and bench/fit.py fits them.

A noise is a spectral density: a process noise adds so much variance a second, and a measurement noise is
divided by the seconds that a sample stands for. `x_by_y` is how much of x each unit of y adds.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Tuning:
    # Priors, as standard deviations.
    cruise_sigma: float = 7.9  # m/s
    drag_sigma: float = 2.2  # s, of a multirotor's inverse drag coefficient
    arm_sigma: float = 1.2  # m, of the lever arm
    gyro_scale_sigma: float = 0.0065  # a share of the rate
    first_shake: float = 3.2  # (m/s)^2: the shaking that is assumed before any has been seen
    typical_bias: float = 0.035  # rad/s: the narrow prior on the gyro's bias, before any axis has been seen
    typical_bias_weight: float = 0.005  # the degrees of freedom that this guess counts for

    # The motion model. Travel is the squared acceleration, in (m/s^2)^2, that is taken to be real.
    world_seconds: float = 2.9  # s: the low-pass filter on the world frame's level acceleration
    world_mean_seconds: float = 9.6  # s: its long mean, which is tilt error and no travel
    lean_seconds: float = 0.75  # s: the low-pass filter on the body frame's specific force
    thrust_seconds: float = 52.0  # s: its long mean, which is the thrust axis, and that of its size
    load_margin: float = 10.0  # (m/s^2)^2 by which the squared size may exceed gravity's without any load
    travel_by_tilt: float = 2.4  # (m/s^2)^2 for each rad^2 of the tilt's variance
    travel_by_lean: float = 0.082  # the share of the squared force across the thrust axis
    travel_by_load: float = 5.0  # s^2: for the load times the squared rate, which shows a banked turn
    cruise_noise_by_travel: float = 4.4  # s: the cruise's process noise in every direction
    cruise_noise_by_lean: float = 5.1  # s: and along the force across the thrust axis
    shake_seconds: float = 4.9  # s in which the peak of the high-passed velocity fades
    model_noise: float = 0.002  # (m/s)^2 s: the measurement noise of the model
    model_noise_by_shake: float = 0.046  # s, for that peak's square
    model_noise_by_residual: float = 0.4  # s, for the square of the high-passed residual
    vertical_model_noise: float = 9.2  # the factor on that noise along the vertical
    yaw_share: float = 0.05  # of the model's update that the yaw and the vertical bias take
    tilt_variance_by_accel: float = 0.01  # rad^2 to report, for each (m/s^2)^2 of lasting level acceleration

    # The gyro.
    drift_seconds: float = 4.1  # s: the memory of the bias's corrections
    settled_bias: float = 0.0014  # rad/s: while the level bias's sigma is larger, its corrections count less
    drift_gate: float = 1.9  # the multiple of its expected square above which the drift is real
    growth_by_drift: float = 0.18  # 1/s: of the bias's variance, for each multiple beyond that
    largest_growth: float = 6.0  # 1/s
    vertical_gate: float = 0.47  # the same multiple, for the vertical axis
    vertical_drift: float = 0.75  # the speed at which its sigma grows, over that of the drift
    correction_seconds: float = 2.5  # s: the memory of the tilt's corrections
    tilt_noise_by_roughness: float = 0.1  # s^3: for the square of their rate times the roughness
    tilt_noise_by_rate: float = 1.5e-06  # s, for the squared rate
    tilt_noise_by_walk: float = 15.0  # s^2, for the bias's learnt process noise
    showing_rate: float = 0.076  # rad/s at which the accelerometer's bias takes half of the model's update
    revision_seconds: float = 48.0  # s for which a vertical bias may have been wrong when it is revised
    slow_turn_share: float = 1.0  # of a turn at the size of a bias, which a free yaw may be off by

    # Rest. Activity is the variance of the readings, in (rad/s)^2, that noise does not explain.
    smoothing_seconds: float = 0.2  # s: the low-pass filter that parts motion from vibration
    short_seconds: float = 0.67  # s after which a new stretch may replace the steadiest
    long_seconds: float = 1.7  # s: the memory of a stretch
    settling_seconds: float = 2.0  # s: a stretch of this length counts half
    leaked_noise: float = 0.19  # the share of the gyro's noise that the smoothing may leave
    leaked_vibration: float = 0.096  # and of the vibration that it has removed
    activity_by_accel: float = 0.0015  # (rad/s)^2 for each (m/s^2)^2
    activity_by_vibration: float = 0.0091  # the share of the vibration
    moving_activity: float = 4.1e-06  # (rad/s)^2 at which motion and rest are equally likely
    moving_seconds: float = 0.72  # s in which the probability of motion fades
    rest_noise_by_activity: float = 17.0  # s: the measurement noise of the zero rate
    turn_odds: float = 10.0  # s: more of it, where the vertical rate is as large as the level one
    turn_floor: float = 0.0061  # rad/s: the least that the level rate counts for in that
    moving_noise: float = 0.0019  # (rad/s)^2 s: the noise in motion
    moving_noise_by_rate: float = 11.0  # s, for the squared vertical rate
    largest_bias: float = 2.2  # times `gyro_bias_sigma`: a larger rate about the vertical alone is a turn
    level_noise_by_misfit: float = 100.0  # s^3, for the fourth power of their residual in motion
    level_noise_by_tilting: float = 1.4  # s, for the squared rate at which gravity turns
    level_noise_by_turn: float = 8.7  # s^3, for the fourth power of the vertical rate
    standing_tilt_rate: float = 0.004  # rad/s: a body that tilts faster is not at rest on its still wheels
    rest_gate: float = 53.0  # squared sigmas
    rest_noise: float = 5.1e-06  # (rad/s)^2 s: with less noise than this the sensor is at rest
    bias_jump_rate: float = 0.00024  # 1/s: how often the bias jumps to a steady reading of its own size
    confirming_seconds: float = 0.9  # s of rest that halve that rate
    lean_impulse: float = 1.0  # m/s: a steady level force that adds up to more is a lost tilt

    # The compass. Fields are shares of the first one's strength.
    field_noise: float = 1e-05  # s: the measurement noise
    field_noise_by_rate: float = 0.002  # s^3, for the squared rate
    field_noise_by_distortion: float = 0.84  # s, for the square of the present error in strength and dip
    field_first_sigma: float = 0.0069  # of the disturbance, before any has been seen
    field_share: float = 4.9  # its variance, over the mean square that strength and dip show
    field_lasting_share: float = 0.25  # of that variance, which no averaging removes from the heading
    field_revision: float = 2.9  # the share of a rise in that variance that is added to the Earth's field's
    field_seconds: float = 2.2  # s of motion in which the disturbance changes
    field_noise_by_change: float = 2.0  # 1/s: its process noise, for the squared change of strength and dip
    field_iron_sigma: float = 0.2  # the wide prior on the iron
    field_typical_iron: float = 0.0091  # the narrow one, before any turn
    field_iron_weight: float = 0.3  # the degrees of freedom that this guess counts for
    field_turn_noise: float = 3e-05  # s: the yaw's process noise, for the squared rate
    field_drift_by_spin: float = 0.011  # the share of a steady rate that may be the gyro's error
    field_drift_by_steady_rate: float = 0.5  # the share of a slow, steady rate's square that may be bias
    field_wide_share: float = 0.05  # of what the narrow prior takes from the bias's variance, that is kept
    field_gate: float = 0.015  # the squared distance from the Earth's field at which one is rejected
    field_new_seconds: float = 24.9  # s after which a steady new field is adopted

    # The IMU's errors in motion, beside a measured velocity.
    velocity_noise_by_accel: float = 0.0005  # s: the velocity's process noise, for the squared acceleration
    velocity_noise_by_shaking: float = 0.006  # s: and for the squared vibration
    velocity_tilt_noise: float = 0.0003  # (rad s/m)^2: the tilt's, for each unit of the velocity's
    velocity_showing_rate: float = 0.02  # rad/s: as `showing_rate`
    velocity_moving_odds: float = 0.043  # of motion, where a velocity is measured and the IMU is steady
    velocity_misfit: float = 6.0  # mean squared sigmas from the IMU, above which a velocity is left out

    # The search for the heading.
    search_drift: float = 1e-4  # rad^2/s: the least that the heading is taken to wander
    search_seconds: float = 20.0  # s for which an unknown bias turns the filter's world one way
    search_variance: float = 0.06  # rad^2 at which it is found
    search_share: float = 0.4  # of its variance, and its squared gap to the filter, added to the yaw's

    # Wheels.
    wheel_noise: float = 0.00005  # (m/s)^2 s: the measurement noise, beside what is learnt
    wheel_noise_by_speed: float = 0.0001  # s, for the squared speed
    wheel_wander: float = 0.0011  # the variance of their lasting error, over the squared speed
    wheel_yaw_share: float = 0.12  # of their update that the yaw and the vertical bias take, without GNSS

    # GNSS and an external heading.
    gnss_noise: float = 0.0014  # (m/s)^2 s: the measurement noise, beside what is learnt
    gnss_wander_share: float = 0.3  # of the wander that the search finds: the rest is the IMU's
    gnss_vertical_noise: float = 43.0  # the factor on that noise along the vertical
    heading_error_by_noise: float = 2.0  # a heading's lasting variance for each unit of its noise's
    heading_noise_by_rate: float = 1e-4  # s^2: its noise, for the squared rate
