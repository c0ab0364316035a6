use loris_interface::*;
pub(crate) trait Shim {
    fn heal(&self, _: FileId, _: u64, _: &[u8]) -> Result<bool> {
        Ok(false)
    }
    fn is_answering(&self) -> bool {
        true
    }
}
impl Shim for dyn Module + '_ {}
