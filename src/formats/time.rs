//! Moments and durations, as they are computed and as people read them.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

pub fn after(moment: Timestamp, duration: Duration) -> Timestamp {
    moment.checked_add(duration).unwrap_or(Timestamp::MAX)
}

pub fn before(moment: Timestamp, duration: Duration) -> Timestamp {
    moment.checked_sub(duration).unwrap_or(Timestamp::MIN)
}

/// The time from one moment to a later one; zero if it is not later.
pub fn between(earlier: Timestamp, later: Timestamp) -> Duration {
    later.duration_since(earlier).try_into().unwrap_or_default()
}

pub fn from_millis(millis: i64) -> Timestamp {
    Timestamp::from_millisecond(millis).unwrap_or(Timestamp::MAX)
}

/// RFC 3339 in UTC, to the second.
pub fn stamp(moment: Timestamp) -> String {
    format!("{moment:.0}")
}

/// "45s", "12m", "3h 5m", "6d 23h": the two largest units at most.
pub fn rough(duration: Duration) -> String {
    const DAY: u64 = 24 * 3600;
    let seconds = duration.as_secs();
    let clock = |seconds: u64, unit: u64| {
        format!("{:#}", SignedDuration::from_secs((seconds / unit * unit).cast_signed()))
    };
    match seconds {
        ..600 => clock(seconds, 1),
        600..=DAY => clock(seconds, 60),
        _ if seconds % DAY < 3600 => format!("{}d", seconds / DAY),
        _ => format!("{}d {}", seconds / DAY, clock(seconds % DAY, 3600)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arithmetic_stops_at_the_ends_of_time() {
        let moment = from_millis(2000);
        assert_eq!(before(moment, Duration::from_secs(1)).as_second(), 1);
        assert_eq!(
            [before(moment, Duration::MAX), after(moment, Duration::MAX)],
            [Timestamp::MIN, Timestamp::MAX]
        );
    }

    #[test]
    fn durations_read_roughly() {
        let read = |seconds| rough(Duration::from_secs(seconds));
        assert_eq!(
            [read(45), read(725), read(86_399), read(604_799), read(604_800), read(608_400)],
            ["45s", "12m", "23h 59m", "6d 23h", "7d", "7d 1h"]
        );
    }
}
