//! Uses what the processor offers beyond its architecture's baseline. The processor is asked at run time, so one binary
//! runs anywhere.

/// Evaluates an expression with 256-bit vectors, where the processor has them. Only what is inlined gains.
/// Every arm64 has its vectors, so there the expression is compiled once.
macro_rules! vectorized {
    ($work:expr) => {
        $crate::format::cpu::with_vectors(
            #[inline(always)]
            || $work,
        )
    };
}
pub(crate) use vectorized;

#[inline(always)]
#[allow(unsafe_code)]
pub fn with_vectors<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2") {
        #[target_feature(enable = "avx2,bmi2")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        // SAFETY: the processor has just been found to have both features.
        return unsafe { with_avx2(work) };
    }
    work()
}

/// Starts loading an element into the cache. The index may be out of range.
#[inline(always)]
#[allow(unsafe_code, unused_variables)]
pub fn prefetch<T>(values: &[T], index: usize) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: a prefetch is a hint that reads and writes nothing, and every x86-64 has SSE.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(values.as_ptr().wrapping_add(index).cast()) }
    }
}

/// Returns the least and the greatest key. With no values, the least is above the greatest.
#[inline(always)]
pub fn range_of<T: Copy, K: Copy + Ord>(values: &[T], extremes: (K, K), key: impl Fn(T) -> K) -> (K, K) {
    vectorized!({
        let (mut max, mut min) = extremes;
        for &value in values {
            min = min.min(key(value));
            max = max.max(key(value));
        }
        (min, max)
    })
}
