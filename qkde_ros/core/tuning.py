"""The fitted constants of the aiding. docs/aiding.md has their equations.

`python -m bench.fit` fits them, and `python -m bench ablation` shows what each rule is worth.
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
    accel_bias_sigma: float = 0.094  # m/s^2
    gyro_scale_sigma: float = 0.013  # a share of the rate
    first_shake: float = 3.2  # (m/s)^2: the shaking that is assumed before any has been seen
    typical_bias: float = 0.079  # rad/s: the narrow prior on the gyro's bias, before any axis has been seen
    typical_bias_weight: float = 0.005  # the degrees of freedom that this guess counts for

    # The motion model. Travel is the squared acceleration, in (m/s^2)^2, that is taken to be real.
    world_seconds: float = 2.9  # s: the low-pass filter on the world frame's level acceleration
    world_mean_seconds: float = 9.6  # s: its long mean, which is tilt error and no travel
    lean_seconds: float = 0.5  # s: the low-pass filter on the body frame's specific force
    thrust_seconds: float = 52.0  # s: its long mean, which is the thrust axis, and that of its size
    load_margin: float = 10.0  # (m/s^2)^2 by which the squared size may exceed gravity's without any load
    travel_by_tilt: float = 2.4  # (m/s^2)^2 for each rad^2 of the tilt's variance
    travel_by_lean: float = 0.13  # the share of the squared force across the thrust axis
    travel_by_load: float = 5.0  # s^2: for the load times the squared rate, which shows a banked turn
    cruise_noise_by_travel: float = 4.4  # s: the cruise's process noise in every direction
    cruise_noise_by_lean: float = 7.6  # s: and along the force across the thrust axis
    shake_seconds: float = 6.5  # s in which the peak of the high-passed velocity fades
    model_noise: float = 0.0075  # (m/s)^2 s: the measurement noise of the model
    model_noise_by_shake: float = 0.033  # s, for that peak's square
    model_noise_by_residual: float = 0.4  # s, for the square of the high-passed residual
    vertical_model_noise: float = 9.2  # the factor on that noise along the vertical
    yaw_share: float = 0.35  # of the model's update that the yaw and the vertical bias take
    tilt_variance_by_accel: float = 0.004  # rad^2 to report, for each (m/s^2)^2 of lasting level acceleration

    # The monitor of the tilt corrections.
    monitor_seconds: float = 2.5  # s: the low-pass filter on their rate
    monitor_gate: float = 2.5  # the multiple of its expected square above which it is an excess
    bias_noise_by_excess: float = 0.011  # 1/s: the level bias's process noise
    tilt_noise_by_roughness: float = 0.1  # s^3: the tilt's, for that rate's square times the roughness
    reopening_by_gap: float = 2.6  # the multiple of its square that a gap of 1 s adds to the bias's variance
    revision_seconds: float = 30.0  # s for which a vertical bias may have been wrong when it is revised
    slow_turn_share: float = 1.0  # of a turn at the size of a bias, which a free yaw may be off by
    reopening_by_undoing: float = 0.067  # 1/s: the chance that the bias is gone, if corrections undo it

    # Rest. Activity is the variance of the readings, in (rad/s)^2, that noise does not explain.
    smoothing_seconds: float = 0.2  # s: the low-pass filter that parts motion from vibration
    short_seconds: float = 0.67  # s after which a new stretch may replace the steadiest
    long_seconds: float = 2.2  # s: the memory of a stretch
    settling_seconds: float = 2.0  # s: a stretch of this length counts half
    activity_by_accel: float = 0.0015  # (rad/s)^2 for each (m/s^2)^2
    activity_by_vibration: float = 0.011  # the share of the vibration
    moving_activity: float = 6.1e-06  # (rad/s)^2 at which motion and rest are equally likely
    moving_seconds: float = 0.72  # s in which the probability of motion fades
    rest_noise_by_activity: float = 3.4  # s: the measurement noise of the zero rate
    turn_odds: float = 11.0  # the factor on that noise where the vertical rate is as large as the level one
    turn_floor: float = 0.0061  # rad/s: the least that the level rate counts for in that
    moving_noise: float = 0.003  # (rad/s)^2 s: the noise in motion
    moving_noise_by_rate: float = 6.4  # s, for the squared vertical rate
    rest_gate: float = 29.0  # squared sigmas
    rest_noise: float = 5.1e-06  # (rad/s)^2 s: with less noise than this the sensor is at rest
    bias_jump_rate: float = 0.0006  # 1/s: how often the bias jumps to a steady reading of its own size
    quiet_noise: float = 0.004  # (rad/s)^2 s: the noise at which that rate is halved
    confirming_seconds: float = 3.0  # s of rest that halve it too
    first_rest_weight: float = 10.0  # what a second of the rest at the start counts for in those
    lean_impulse: float = 1.0  # m/s: a steady level force that adds up to more is a lost tilt

    # The compass. Fields are shares of the first one's strength.
    field_noise: float = 1e-05  # s: the measurement noise
    field_noise_by_rate: float = 0.0025  # s^3, for the squared rate
    field_noise_by_distortion: float = 0.28  # s, for the square of the present error in strength and dip
    field_first_sigma: float = 0.012  # of the disturbance, before any has been seen
    field_share: float = 4.9  # its variance, over the mean square that strength and dip show
    field_revision: float = 2.9  # the share of a rise in that variance that is added to the Earth's field's
    field_seconds: float = 2.2  # s of motion in which the disturbance changes
    field_noise_by_change: float = 2.0  # 1/s: its process noise, for the squared change of strength and dip
    field_iron_by_change: float = 2.5  # 1/rad: the iron's, for the squared innovation in the first turns
    field_iron_sigma: float = 0.04  # the prior on the iron
    field_drift_by_steady_rate: float = 0.54  # the share of a slow, steady rate's square that may be bias
    field_gate: float = 0.015  # the squared distance from the Earth's field at which one is rejected
    field_new_seconds: float = 24.9  # s after which a steady new field is adopted

    # The IMU's errors in motion, beside a measured velocity.
    velocity_noise_by_accel: float = 0.0005  # s: the velocity's process noise, for the squared acceleration
    velocity_noise_by_shaking: float = 0.018  # s: and for the squared vibration
    velocity_tilt_noise: float = 0.0003  # (rad s/m)^2: the tilt's, for each unit of the velocity's
    velocity_moving_odds: float = 1.2  # of motion, where a velocity is measured and the IMU is steady
    velocity_misfit: float = 6.0  # mean squared sigmas from the IMU, above which a velocity is left out

    # The search for the heading.
    search_drift: float = 1e-4  # rad^2/s: the least that the heading is taken to wander
    search_variance: float = 0.06  # rad^2 at which it is found
    search_share: float = 0.25  # of its variance, and its squared gap to the filter, added to the yaw's

    # Wheels.
    wheel_noise: float = 0.00005  # (m/s)^2 s: the measurement noise, beside what is learnt
    wheel_noise_by_speed: float = 0.0001  # s, for the squared speed
    wheel_wander: float = 0.0011  # the variance of their lasting error, over the squared speed
    wheel_skew_noise: float = 2e-07  # rad^2/s: the skew's
    wheel_yaw_share: float = 0.28  # of their update that the yaw and the vertical bias take, without GNSS

    # GNSS and an external heading.
    gnss_noise: float = 0.0007  # (m/s)^2 s: the measurement noise, beside what is learnt
    gnss_noise_by_accel: float = 0.00028  # s^3, for the squared acceleration
    gnss_wander_share: float = 0.3  # of the wander that the search finds: the rest is the IMU's
    gnss_vertical_noise: float = 43.0  # the factor on that noise along the vertical
    heading_error_by_noise: float = 2.0  # a heading's lasting variance for each unit of its noise's
    heading_noise_by_rate: float = 1e-4  # s^2: its noise, for the squared rate
